"""The sidecar in a pod: its enrolment, its resolver, and the check that holds the agent back."""
