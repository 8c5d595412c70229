"""What a program of channels gives: values, their derivatives by the parameters, and shots."""
