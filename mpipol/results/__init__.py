"""The results file: its layout, its safe writing, and its figures of merit. No drawing."""
