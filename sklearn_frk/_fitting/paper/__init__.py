"""Pazdernik and Maitra's estimation of a free K, by EM and AECM."""
