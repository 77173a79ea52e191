from ._offline.cli import main

raise SystemExit(main())
