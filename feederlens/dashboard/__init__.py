"""The operator's page, served live or written as a report. It takes plain data and knows no agent."""
