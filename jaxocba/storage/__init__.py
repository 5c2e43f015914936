"""Run and sweep directories, and what makes a stored run the same run."""
