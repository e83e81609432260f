"""A backend whose `encode` hides what it stores, as one that encrypts does."""

from celery_sqlresults import DatabaseBackend


class Backend(DatabaseBackend):
    def encode(self, data):
        return super().encode(data)[::-1]

    def decode(self, payload):
        return super().decode(bytes(payload)[::-1])
