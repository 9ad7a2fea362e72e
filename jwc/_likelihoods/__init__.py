"""How rows combine into a likelihood: each alone, in panels that share a frailty, or in pairs joined by a copula."""
