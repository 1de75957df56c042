# Multilevel Picard, with M as its base (3 by default).
name: mlp
level: 3
