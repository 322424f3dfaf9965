"""The model as a plain GPyTorch process. It says what the compiled code and the fast solvers must give."""
