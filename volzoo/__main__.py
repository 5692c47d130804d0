"""Run the command line as ``python -m volzoo``."""

from volzoo.cli.main import main

if __name__ == "__main__":
    main()
