"""What the learning filters need for a Markov chain of regimes."""
