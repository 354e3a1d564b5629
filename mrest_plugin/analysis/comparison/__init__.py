"""`compare`: estimators beside what a plant runs without them."""
