"""Bodies made of simplices: finding positions in them, and mapping one onto another."""
