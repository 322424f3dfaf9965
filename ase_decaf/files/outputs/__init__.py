"""The outputs of quantum codes. Each reader takes the text of one job, and yields an entry for each step."""
