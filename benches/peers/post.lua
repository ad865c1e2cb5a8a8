-- For wrk. Arguments: a file of header lines to take in turn, the body's size, and "once" or "close".
local requests, sent, mode = {}, 0, nil

function init(arguments)
  mode = arguments[3]
  local body = string.rep("x", tonumber(arguments[2]))
  for line in io.lines(arguments[1]) do
    local headers = { ["Content-Type"] = "application/json", ["User-Agent"] = "agent" }
    local name, value = line:match("^(.-): (.*)$")
    headers[name] = value
    headers["Connection"] = mode == "close" and "close" or nil
    table.insert(requests, wrk.format("POST", nil, headers, body))
  end
end

function request()
  sent = sent + 1
  if mode == "once" and sent >= #requests then wrk.thread:stop() end
  return requests[1 + sent % #requests]
end

function done(summary, latency)
  local errors = summary.errors
  print(summary.requests, errors.status, errors.connect + errors.write + errors.timeout, latency:percentile(99))
end
