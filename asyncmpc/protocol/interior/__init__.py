"""A primal-dual interior-point method whose sums and minima travel over two trees."""
