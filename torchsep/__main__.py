"""`python -m torchsep`, which is also how torchrun starts it."""

from torchsep.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
