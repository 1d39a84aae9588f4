"""``python -m arviz_nksd`` is the same as the ``arviz-nksd`` command."""

from arviz_nksd.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
