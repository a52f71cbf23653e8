from napari_mmtest._cli import main

raise SystemExit(main())
