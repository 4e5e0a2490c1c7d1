class Failure(Exception):
    """An error whose text is meant for the service's owner. An error from the server also has its SQLSTATE."""

    def __init__(self, message: str, state: str = ''):
        super().__init__(message)
        self.state = state
