"""The verification report: `scores.json`, the summary in words, the figures and the page."""
