import gc


def pytest_collection_finish():
    """The libraries' own objects live on, so the collector need not look through them again and again."""
    gc.freeze()
    gc.set_threshold(20_000)
