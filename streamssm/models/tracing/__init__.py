"""Turns a user's NumPy function into a vector kernel, for `compile=True`.

The function is `frozen` with the values that it reads, and called on `arrays` of `expressions`, which record what is
done to one particle. `source` writes that as a loop, and a `program` runs the compiled loop.
"""
