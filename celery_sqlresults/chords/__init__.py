"""Chords: opening them, counting their members, and ending each one once.

A chord is one row, with one more for each member. It opens as Polled where `Rollout` says so, and
otherwise as Counting. A member is awaited until it is counted, which means that its row is given
its outcome: there is no counter. POLLED is a placeholder among the members, for the polling task.
A chord's mark is a digest of its broker, and only workers with that mark send its body.
The state is in those rows:

| State    | In the rows                     | Who changes it                         | To       |
|----------|---------------------------------|----------------------------------------|----------|
| Polled   | the member POLLED is awaited    | our worker that gets the polling task  | Counting |
|          |                                 | the sweep, if nobody seems to get that | Counting |
|          |                                 | the sweep, once the body has begun     | Ended    |
|          |                                 | the sweep, if db+ may have ended it    | Hidden   |
| Hidden   | likewise, and body_task is NULL | our worker that gets the polling task  | Counting |
| Counting | a member is awaited             | the last member, or the sweep for it   | Complete |
| Complete | no member is awaited            | whoever sees that first                | Claimed  |
| Claimed  | claim is set, until date_due    | its holder, having sent the body       | Ended    |
|          |                                 | its holder, having failed the body     | Failed   |
|          |                                 | the sweep, once the lease has lapsed   | Complete |
| Failed   | as in failed.py, or else none   | an operator who resumes it             | Counting |
| Ended    | there are none                  |                                        |          |
"""

from .facade import Chords

__all__ = ["Chords"]
