"""`make demo`, as a test."""

import demo


class Demo(demo.Demo):
    pass
