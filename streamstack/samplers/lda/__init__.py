"""Latent Dirichlet allocation: its densities, and the topics of a stack of chains."""
