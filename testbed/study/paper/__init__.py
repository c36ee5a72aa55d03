"""The experiments of Jeon, Amiri, Li and Poor (IEEE Trans. Wireless Commun., 2021), as sweeps."""
