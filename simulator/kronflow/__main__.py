"""`python -m kronflow` runs the command line."""

from kronflow.cli.main import main

if __name__ == "__main__":
    main()
