"""What the feed and an NBBO show of Lynx: display tags, Match Events and the Midpoint Book."""
