"""The entry point of the `rqda-torch` command."""

from rqda_torch._cli.main import main

__all__ = ["main"]

if __name__ == "__main__":
    main()
