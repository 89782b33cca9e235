from robustfilt.cli import main

raise SystemExit(main())
