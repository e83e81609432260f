"""What a worker starts and stops on Celery's signals. Every `celery` command imports this."""
