"""The terms of Sη. Each has columns of S, and a block of K."""
