"""From sufficient statistics to estimates of K, the nugget and b."""
