"""An option that is given twice is used twice, or its unused value is named."""

import click
import pytest

from upsell_mdp.cli.main import main


@pytest.mark.parametrize("name", main.list_commands(None))
def test_two_values_for_an_option_that_takes_one_are_both_named(cli, name):
    for option in main.get_command(None, name).params:
        if isinstance(option, click.Option) and not (option.multiple or option.is_flag):
            flag = option.opts[0]
            said = cli(name, flag, "Mug", f"{flag}=Tea", "--help").stderr
            assert f'{flag} takes one value. "Tea" is used, and not "Mug".' in said


def test_the_last_value_still_wins(cli):
    twice = "--example", "similar", "--example", "dissimilar"
    assert cli("solve", *twice, "--json")["expected_revenue"] == pytest.approx(197.4, abs=0.1)


def test_the_same_value_may_be_repeated(cli):
    twice = ["--example", "dissimilar"] * 2
    assert "takes one value" not in cli("solve", *twice).stderr


def test_two_values_for_one_name_are_both_named(cli):
    memory = ["--memory", "markdown_only=60", "--memory", "markdown_only=70"]
    assert 'as "60" and as "70"' in cli("decide", *memory, code=2).stderr
