"""From a job file to a result: settings, features, workers, engines."""
