"""The tables and figures of the paper (Lu, Tadmor and Zenginoglu, arXiv:2211.17157)."""
