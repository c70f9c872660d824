"""The linear measurements that a sweep can simulate, each with its plain reconstruction."""
