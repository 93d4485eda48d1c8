"""The additive sufficient statistics: estimation's only pass over the sites."""
