"""The authority: enrols keys, signs certificates, and witnesses the audit chains."""
