"""The studies of Pazdernik and Maitra, repeated beside their published figures."""
