"""Dynamic programs: the Bellman recursion, its tiled kernel and its reverse pass."""
