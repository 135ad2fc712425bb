"""How well the trainer learns, on our problems and on other people's."""
