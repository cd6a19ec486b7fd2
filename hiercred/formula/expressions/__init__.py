"""One expression of a formula, such as ``log(power)``: its functions and its evaluation."""
