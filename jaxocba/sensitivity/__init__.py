"""The gradient of an answer by the threshold and by a simulator's parameters.

gradient   the public function, which checks its arguments
outputs    a sample's output and its slope, pathwise or by a finite difference
smoothed   the measures with a Gaussian kernel, and their derivatives from the cells' means
sampling   the stages, Neyman's allocation, and the bootstrap's standard error
"""
