"""`python -m upsell_mdp`."""

from upsell_mdp.cli.main import main

if __name__ == "__main__":
    main()
