"""`python -m sarflow` is the command line."""

from sarflow.pipeline.cli import main

if __name__ == "__main__":
    main()
