"""The paper's numerical study, built on the sweep."""
