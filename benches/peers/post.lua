-- For wrk. Arguments: a file of header lines to take in turn, the body's size, and "once", "close" or "settled".
local requests, sent, mode = {}, 0, nil

-- Holds back the first request of each of 64 connections until all have shaken hands. Otherwise it waits for the others'
-- handshakes, and wrk, which counts a slow answer many times over, reports that wait as the 99th percentile.
local delays = 0
local function settle()
  delays = delays + 1
  return delays <= 64 and 500 or 0
end

function init(arguments)
  mode = arguments[3]
  delay = mode == "settled" and settle or nil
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
