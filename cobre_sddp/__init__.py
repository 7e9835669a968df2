"""SDDP. Nothing here is public: use `cobre_cli.Study`. Importing the package itself is cheap."""
