-- wrk script. Arguments: one|zipf|new, the path, and a URL count or a run's number.
-- Every mode builds its requests the same way, so wrk's own cost cancels out.
local pick, before, after

function init(args)
  local mode, path, n = args[1], args[2], tonumber(args[3])
  before, after = wrk.format("GET", path .. "@"):match("^(.-)@(.*)$")
  local i, picks = 0, {}
  if mode == "new" then
    pick = function() i = i + 1; return n .. "-" .. i end
    return
  end
  -- Zipf with exponent 1, by inverting its continuous form.
  for k = 1, 300000 do
    picks[k] = mode == "zipf" and math.floor((n + 1) ^ math.random()) - 1 or 0
  end
  pick = function() i = i % #picks + 1; return picks[i] end
end

function request()
  return before .. pick() .. after
end

function done(summary, latency)
  local e = summary.errors
  print("result", summary.requests, summary.duration, latency:percentile(99),
    e.connect + e.read + e.write + e.status)
end
