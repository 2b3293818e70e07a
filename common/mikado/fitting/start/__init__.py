"""First guesses. They only propose: the updates refine them, and `selection` judges them."""
