"""The problems of Grüne, Schaller and Schiela's paper. Each module is an ordinary plugin."""
