"""`python -m sbgd_jax` is the `sbgd` command."""

from sbgd_jax._cli.main import main

raise SystemExit(main())
