"""The likelihood of a state with several components, some of which may be hidden, blurred or averaged.

Each step's mean and covariance are carried along the equation, and Kalman's update takes in each reading. That is a
proper density for all parameters, and the true one if the equation is linear.
"""
