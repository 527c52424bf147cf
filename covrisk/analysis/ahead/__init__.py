"""Looking ahead: losses along paths of KRIs, and the judgement of experts."""
