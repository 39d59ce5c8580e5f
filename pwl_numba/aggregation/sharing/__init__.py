"""Where capital comes from: each risk's share of it, and what each correlation does to it."""
