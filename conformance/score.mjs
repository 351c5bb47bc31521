// Compares one profile's results with the list of exceptions.

export function score (profile, tests, results, exceptions) {
  const byId = new Map(tests.map(test => [test.id, test]))

  // A test counts only if those it depends on pass. Returns why it does not, or ''.
  function miss (id) {
    const unmet = byId.get(id)?.depends_on?.find(miss)
    if (unmet) return `depends on ${unmet}`
    return results[id] === true ? '' : results[id]?.join(': ') ?? 'did not run'
  }

  const problems = []
  const missed = []
  const excused = new Set()
  for (const { profiles, tests: ids, reason } of exceptions) {
    if (!reason) problems.push(`the exception for ${ids} has no reason`)
    if (profiles.includes(profile.name)) ids.forEach(id => excused.add(id))
  }

  const tally = { required: { passed: 0, total: 0 }, optimal: { passed: 0, total: 0 } }
  for (const { id, kind = 'required' } of tests) {
    // Tests of the kind "check" only describe a cache.
    if (!tally[kind]) continue
    const why = miss(id)
    const listed = excused.delete(id)
    tally[kind].total++
    if (!why) tally[kind].passed++
    if (why && !listed) {
      missed.push(id)
      problems.push(`${kind} ${id}: ${why}`)
    }
    if (!why && listed) problems.push(`${kind} ${id} passes; remove its exception`)
  }
  for (const id of excused) problems.push(`${id} is no required or optimal test; remove its exception`)
  if (tally.optimal.passed < profile.minOptimal) problems.push(`fewer than ${profile.minOptimal} optimal tests pass`)
  return { ...tally, missed, problems }
}
