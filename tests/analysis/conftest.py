from enum import Enum

import pytest

from upsell_mdp.solvers.solver import Task


@pytest.fixture
def unknown_trait(monkeypatch):
    """Gives every task a trait that no fast path lists."""
    rain, known = Enum("Later", {"RAIN": "rain"}).RAIN, Task.traits.func
    monkeypatch.setattr(Task, "traits", property(lambda task: {**known(task), rain: ["weather"]}))
    return rain
