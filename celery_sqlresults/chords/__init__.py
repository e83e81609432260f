"""Chords: opening them, counting their members, and ending each one once.

A chord is one row, with one more for each member. Its state is in those rows:

| State    | In the rows                        | Who moves it on, and to what                     |
|----------|------------------------------------|--------------------------------------------------|
| Polled   | the member POLLED is awaited       | our worker that gets the polling task: Counting  |
|          |                                    | the sweep, if nobody seems to get it: Counting   |
|          |                                    | the sweep, once the body has begun: Ended        |
|          |                                    | the sweep, if db+ may have sent the body: Hidden |
| Hidden   | likewise, and body_task is NULL    | our worker that gets the polling task: Counting  |
| Counting | a member is awaited                | each member as it returns, or the sweep: Complete|
| Complete | no member is awaited               | whoever sees that first: Claimed                 |
| Claimed  | claim is set, until date_due       | its holder sends the body (Ended) or fails it    |
|          |                                    | the sweep, once the lease has lapsed: Complete   |
| Ended    | there are none                     |                                                  |

A chord opens as Polled where `Rollout` says so, and otherwise as Counting.
"""

from .facade import Chords

__all__ = ["Chords"]
