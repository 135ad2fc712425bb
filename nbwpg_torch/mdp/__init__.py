"""The finite MDP type, its checks and limits, and ways to build one. Private."""
